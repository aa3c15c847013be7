"""The one exception that stands for a refusal."""


class KuboError(ValueError):
    """Input that cannot give a trustworthy result. The message names the cause and the cure."""
