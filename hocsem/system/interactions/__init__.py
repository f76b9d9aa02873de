"""An effect that varies with a control, as in ``"y + x ~ g + x:g"``, in a recursive system."""
