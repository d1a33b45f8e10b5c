"""The exceptions that unrollkit raises on purpose."""


class UnrollkitError(ValueError):
    """Input that cannot be used. The message names the cause and what to do about it.

    Examples:
        ```python
        try:
            uk.read_scan("scan.yaml")
        except uk.UnrollkitError as error:
            print(error)
        ```
    """


class Interrupted(Exception):
    """A trial was asked to stop. Its state is saved, and running it again resumes it."""


class Unavailable(UnrollkitError):
    """A trial needs something that cannot be had here. It is skipped, not failed."""
