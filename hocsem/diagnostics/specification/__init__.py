"""Do the errors fit the model beyond the cumulants that were used?"""
