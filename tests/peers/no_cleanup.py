"""A second --custom file for `mn`, which after a failure would kill processes by their names."""


def cleanup():
    pass
