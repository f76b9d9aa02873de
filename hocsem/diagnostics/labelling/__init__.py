"""Do the data support the labels?"""
