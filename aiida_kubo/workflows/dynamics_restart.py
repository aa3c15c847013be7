"""One run of dynamics, carried through interruptions to exactly the steps asked for."""

from typing import Any

from aiida import orm
from aiida.engine import ProcessHandlerReport, process_handler

from aiida_kubo.calculations.cp2k_job import declare_failures
from aiida_kubo.calculations.dynamics import DYNAMICS_FAILURES, DynamicsCalculation
from aiida_kubo.calculations.trajectories import join_trajectories, plan_remainder
from aiida_kubo.workflows.cp2k_restart import Cp2kRestartWorkChain

_CODES = DynamicsCalculation.exit_codes


class DynamicsRestartWorkChain(Cp2kRestartWorkChain):
    """Each job starts from the last sound frame of the one before, so none needs another's folder."""

    _process_class = DynamicsCalculation

    @classmethod
    def define(cls, spec: Any) -> None:
        super().define(spec)
        spec.expose_outputs(DynamicsCalculation, include=("trajectory",))
        declare_failures(spec, DYNAMICS_FAILURES)

    def setup(self) -> None:
        super().setup()
        # Spare the attempt that finds out, if the job before has needed the keyword.
        creator = self.inputs.previous.creator if "previous" in self.inputs else None
        while isinstance(creator, orm.CalcFunctionNode) and "part_0" in creator.inputs:
            creator = creator.inputs.part_0.creator
        needed = creator is not None and "ignore_convergence_failure" in creator.inputs
        if needed and creator.inputs.code.uuid == self.inputs.code.uuid:  # type: ignore[union-attr]
            self.ctx.inputs.ignore_convergence_failure = orm.Bool(True)

    @process_handler(priority=600)
    def handle_partial_trajectory(self, node: orm.CalcJobNode) -> None:
        """Keep the frames of a failed job, and leave the next job only the remaining steps."""
        if node.is_failed and "trajectory" in node.outputs:
            self.ctx.inputs.md = plan_remainder(self.ctx.inputs.md, node.outputs.trajectory)
            self.ctx.inputs.previous = node.outputs.trajectory
            self.ctx.failures = {}

    @process_handler(priority=500, exit_codes=_CODES.ERROR_INTERRUPTED)
    def handle_interruption(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        """Continue a job that met its wall time or was killed."""
        return self._retry(node, f"continuing for the last {self.ctx.inputs.md['steps']} steps")

    @process_handler(priority=450, exit_codes=_CODES.ERROR_TRUNCATED_SCF_REFUSED)
    def handle_refused_truncation(self, node: orm.CalcJobNode) -> ProcessHandlerReport:
        """Add the keyword that recent versions of CP2K demand and older ones reject."""
        self.ctx.inputs.ignore_convergence_failure = orm.Bool(True)
        return self._retry(node, "allowing the truncated SCF")

    def get_outputs(self, node: orm.CalcJobNode) -> dict[str, orm.Node]:
        parts = [job.outputs.trajectory for job in self.ctx.children if "trajectory" in job.outputs]
        if len(parts) == 1:
            return {"trajectory": parts[0]}
        return {"trajectory": join_trajectories(**{f"part_{i}": part for i, part in enumerate(parts)})}
