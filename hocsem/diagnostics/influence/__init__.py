"""Do a few rows or clusters decide the fit?"""
