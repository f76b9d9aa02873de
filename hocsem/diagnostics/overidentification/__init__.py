"""Are the structural errors uncorrelated?"""
