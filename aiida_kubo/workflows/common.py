"""What the work chains share: a queue of children, and the handing on of inputs and failures."""

from collections.abc import Mapping
from typing import Any

from aiida import orm
from aiida.engine import WorkChain


def plain(inputs: Mapping[str, Any]) -> dict[str, Any]:
    """Return a namespace of inputs as nested dictionaries, to hand on to a child."""
    nested = (key for key, value in inputs.items() if isinstance(value, Mapping))
    return {**inputs, **{key: plain(inputs[key]) for key in nested}}


def failure_of(node: orm.ProcessNode) -> str:
    """Say why a process did not succeed."""
    if node.exit_message:
        return node.exit_message.strip()
    if node.exception:
        return node.exception.strip().rpartition("\n")[2]
    return f"{node.process_label}<{node.pk}> was killed."


class QueueWorkChain(WorkChain):
    """A work chain that runs the children named in `ctx.waiting`, a limited number at a time.

    Set `ctx.waiting`, `ctx.running` and `ctx.slots`, then `advance` while it `has_children`.
    """

    def launch(self, label: str) -> orm.ProcessNode:
        """Submit one child."""
        raise NotImplementedError

    def collect(self, label: str, child: orm.ProcessNode) -> None:
        """Take note of a child that has terminated."""
        raise NotImplementedError

    def has_children(self) -> bool:
        return bool(self.ctx.waiting or self.ctx.running)

    def advance(self) -> None:
        running, self.ctx.running = self.ctx.running, []
        for label, child in running:
            if child.is_terminated:
                self.collect(label, child)
            else:
                self.ctx.running.append([label, child])
        while self.ctx.waiting and len(self.ctx.running) < self.ctx.slots:
            label = self.ctx.waiting.pop(0)
            self.ctx.running.append([label, self.launch(label)])
        if self.ctx.running:
            # Waiting for all would leave the slots idle until the slowest is done.
            self.to_context(oldest=self.ctx.running[0][1])
