"""How much would it take to change an estimate?"""
