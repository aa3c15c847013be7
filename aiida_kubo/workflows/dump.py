"""The matrix dump of one configuration, run again after the failures that can be cured."""

from typing import Any

from aiida import orm
from aiida.engine import ProcessHandlerReport, process_handler

from aiida_kubo.calculations.cp2k_job import declare_failures
from aiida_kubo.calculations.dump import DUMP_FAILURES, DumpCalculation
from aiida_kubo.workflows.cp2k_restart import Cp2kRestartWorkChain


class DumpWorkChain(Cp2kRestartWorkChain):
    """Run `kubo.dump` until it has a converged and whole dump."""

    _process_class = DumpCalculation

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_outputs(DumpCalculation, exclude=("remote_stash",))
        declare_failures(spec, DUMP_FAILURES)

    @process_handler(priority=200, exit_codes=DumpCalculation.exit_codes.ERROR_DUMP_INCOMPLETE)
    def handle_cut_dump(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        """Write the dump again, in case the disk was only full for a while."""
        return self._retry(node, "dumping again")
