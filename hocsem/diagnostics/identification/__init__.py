"""Do the data identify the model?"""
