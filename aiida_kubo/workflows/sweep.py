"""The conductivity at several temperatures."""

from collections.abc import Mapping, Sequence
from typing import Any

from aiida import orm
from aiida.engine import ExitCode, ProcessBuilder, while_

from aiida_kubo.calculations.cp2k_job import validator
from aiida_kubo.calculations.ensemble import fit_activation, split_temperatures, temperature_label
from aiida_kubo.data.result import ConductivityData
from aiida_kubo.errors import KuboError
from aiida_kubo.workflows import protocols
from aiida_kubo.workflows.common import QueueWorkChain, failure_of, plain
from aiida_kubo.workflows.conductivity import ConductivityWorkChain
from aiida_kubo.workflows.inputs import check_study, define_study


def _check(inputs: Mapping[str, Any]) -> None:
    temperatures, trajectories = inputs["temperatures"].get_list(), inputs.get("trajectories") or {}
    check_study(inputs, temperatures, list(trajectories.values()))
    labels = [temperature_label(temperature) for temperature in temperatures]
    if trajectories and set(trajectories) != set(labels):
        raise KuboError(f"`trajectories` needs one for each temperature, named {', '.join(labels)}.")


class SweepWorkChain(QueueWorkChain):
    """Compute the conductivity of a crystal at several temperatures, side by side."""

    @classmethod
    def define(cls: Any, spec: Any) -> None:
        super().define(spec)
        define_study(spec)
        spec.input("temperatures", valid_type=orm.List, help="The temperatures, in K.")
        spec.input_namespace(
            "trajectories",
            valid_type=orm.TrajectoryData,
            dynamic=True,
            required=False,
            help="Instead of `dynamics`: one for each temperature, named as `T_300`.",
        )
        spec.inputs.validator = validator(_check)
        spec.outline(cls.setup, while_(cls.has_children)(cls.advance), cls.summarize)
        spec.output_namespace("conductivity", valid_type=ConductivityData, dynamic=True, help="As `T_300`.")
        spec.output("activation", valid_type=orm.Dict, required=False, help="The activation energies.")
        spec.exit_code(400, "ERROR_ALL_FAILED", message="No temperature has a result. {reasons}")
        spec.exit_code(401, "ERROR_SOME_FAILED", message="Some temperatures have no result. {reasons}")

    @classmethod
    def get_builder_from_protocol(
        cls,
        code: Any,
        structure: Any,
        temperatures: Sequence[float],
        *,
        supercell: Sequence[int] = (1, 1, 1),
        protocol: str = "balanced",
        metal: bool = False,
        trajectories: Sequence[Any] | None = None,
        python_code: Any = None,
        overrides: Mapping[str, Any] | None = None,
    ) -> ProcessBuilder:
        """Return a builder that is ready to run.

        Args:
            code: CP2K, as a node or a label.
            structure: The ideal crystal, as ASE `Atoms` or `StructureData`.
            temperatures: The temperatures, in K.
            supercell: How often the dynamics repeats the structure along each cell vector.
            protocol: `fast`, `balanced`, `stringent` or `paper`.
            metal: Whether to smear the occupations and run Born-Oppenheimer dynamics.
            trajectories: Instead of the dynamics, a `TrajectoryData` or a file for each temperature.
            python_code: The Python of the remote analysis. By default `python` on CP2K's computer.
            overrides: Changes to the protocol, nested as it is.

        Raises:
            KuboError: If an override is unknown, or an input could not give a result.
        """
        inputs, nodes = protocols.study_inputs(
            code,
            structure,
            temperatures,
            supercell=supercell,
            protocol=protocol,
            metal=metal,
            trajectories=trajectories,
            python_code=python_code,
            overrides=overrides,
        )
        inputs["temperatures"] = orm.List([float(temperature) for temperature in temperatures])
        if nodes:
            inputs["trajectories"] = dict(zip(map(temperature_label, temperatures), nodes, strict=True))
        return protocols.fill_builder(cls.get_builder(), inputs)

    def setup(self) -> None:
        ctx = self.ctx
        ctx.temperatures = dict(split_temperatures(self.inputs.temperatures))
        ctx.waiting = [temperature_label(temperature) for temperature in self.inputs.temperatures.get_list()]
        ctx.running, ctx.slots = [], min(len(ctx.waiting), self.inputs.max_jobs.value)
        ctx.results, ctx.failures = {}, []

    def launch(self, label: str) -> orm.ProcessNode:
        inputs = {port: value for port, value in plain(self.inputs).items() if value != {}}
        del inputs["temperatures"]
        if trajectories := inputs.pop("trajectories", None):
            inputs["trajectory"] = trajectories[label]
        inputs["temperature"] = self.ctx.temperatures[label]
        inputs["max_jobs"] = orm.Int(self.inputs.max_jobs.value // self.ctx.slots)
        inputs["metadata"] = {"call_link_label": label}
        return self.submit(ConductivityWorkChain, **inputs)

    def collect(self, label: str, child: orm.ProcessNode) -> None:
        if child.is_finished_ok:
            self.ctx.results[label] = child.outputs.conductivity
            self.out(f"conductivity.{label}", child.outputs.conductivity)
        else:
            self.ctx.failures.append(f"{self.ctx.temperatures[label].value:g} K: {failure_of(child)}")
            self.report(self.ctx.failures[-1])

    def summarize(self) -> ExitCode | None:
        results, codes = self.ctx.results, self.exit_codes
        if len(results) > 1:
            self.out("activation", fit_activation(**results))
        if not self.ctx.failures:
            return None
        code = codes.ERROR_SOME_FAILED if results else codes.ERROR_ALL_FAILED
        return code.format(reasons=" ".join(self.ctx.failures))
