"""The refusals of a CP2K run that a caller may want to tell apart."""

from aiida_kubo.errors import KuboError


class UnfinishedRunError(KuboError):
    """CP2K aborted, was killed or is still running, or its output is gone."""


class UnconvergedScfError(KuboError):
    """The SCF behind a dump did not converge."""


class DumpError(KuboError):
    """A matrix dump is cut short, corrupt, of the wrong kind or from another run."""


class MissingDumpError(DumpError):
    """A matrix dump, or one of its images, is absent."""


class MissingBasisError(KuboError):
    """The basis set of a kind cannot be found."""


class OverlapMismatchError(KuboError):
    """The structure and the basis do not give the overlap that CP2K dumped."""
