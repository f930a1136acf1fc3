"""Foreground cleaning of CMB polarisation maps with the pixel-domain MICMAC method.

    import micmac

    sky = micmac.simulate("litebird", templates="synthetic", mask="galactic", nside=32, r=0.01)
    result = micmac.analyse(sky.observation, sampler={"draws": 400})
    print(result)

The names in `__all__` are the public API; the subpackages may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from micmac.errors import InputError, MicmacError, SolverError

if TYPE_CHECKING:
    from micmac.data.bandpowers import Bandpowers
    from micmac.data.observation import Observation
    from micmac.design import Design
    from micmac.io.bandpower_files import read_bandpowers
    from micmac.pipeline.forecast import forecast
    from micmac.pipeline.measure import measure_bandpowers
    from micmac.pipeline.optimise import optimise
    from micmac.pipeline.robustness import robustness
    from micmac.pipeline.run import analyse, run
    from micmac.report import RobustnessReport
    from micmac.result import Result, load_result
    from micmac.simulation.simulate import Simulation, simulate

__version__ = "0.2.0"
__all__ = [
    "Bandpowers",
    "Design",
    "InputError",
    "MicmacError",
    "Observation",
    "Result",
    "RobustnessReport",
    "Simulation",
    "SolverError",
    "analyse",
    "forecast",
    "load_result",
    "measure_bandpowers",
    "optimise",
    "read_bandpowers",
    "robustness",
    "run",
    "simulate",
]

# Imported on first use, so that `micmac --help` stays quick.
_HOMES = {
    "Bandpowers": "data.bandpowers",
    "Design": "design",
    "Observation": "data.observation",
    "Result": "result",
    "RobustnessReport": "report",
    "Simulation": "simulation.simulate",
    "analyse": "pipeline.run",
    "forecast": "pipeline.forecast",
    "load_result": "result",
    "measure_bandpowers": "pipeline.measure",
    "optimise": "pipeline.optimise",
    "read_bandpowers": "io.bandpower_files",
    "robustness": "pipeline.robustness",
    "run": "pipeline.run",
    "simulate": "simulation.simulate",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'micmac' has no attribute {name!r}")
    return getattr(import_module(f"micmac.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
