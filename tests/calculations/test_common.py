import asyncio
import threading

from aiida import orm
from aiida.engine import calcfunction

from aiida_kubo.calculations.common import in_background


@calcfunction
def wait_for_the_engine():
    served = threading.Event()
    asyncio.get_running_loop().call_soon(served.set)
    return orm.Bool(in_background(served.wait, timeout=60))


def test_the_engine_serves_other_work_during_an_analysis(aiida_profile):
    assert wait_for_the_engine().value
