"""What can be said of a set besides its interval.

``specification`` is the J test, which needs ``noncentrality``. ``efficiency`` bounds what any other interval could
gain, and ``breakdown`` is the least bound that overturns a conclusion.
"""
