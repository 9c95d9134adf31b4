"""The failure that the example reports without a traceback."""


class UsageError(Exception):
    """Something the user can put right. The message gives the cause and the fix."""
