class UserError(Exception):
    """A problem that the user can mend. The commands print its message, cause and remedy, with no traceback."""
