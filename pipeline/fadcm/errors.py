"""The exception for problems that the user can fix."""


class InputError(ValueError):
    """Bad input or usage. The message names the cause and the fix; retrying will not help.

    Example:
        >>> import fadcm
        >>> try:
        ...     fadcm.World.load("missing.json")
        ... except fadcm.InputError as error:
        ...     print(error)
        missing.json: cannot read the world: No such file or directory
    """
