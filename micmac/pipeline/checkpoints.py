"""Checkpoints, in a folder named after everything that decides the draws."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from zipfile import BadZipFile

from scipy import sparse

from micmac.arrays import Array
from micmac.inference.gibbs.approximation import RoughCoupling
from micmac.inference.gibbs.metric import Metric
from micmac.inference.gibbs.reference import Reference
from micmac.inference.gibbs.transport import Transport
from micmac.io.storage import digest, read_arrays, write_arrays
from micmac.model.problem import Problem

# Settings that change how many draws there are, but not the draws.
_LENGTH = {"chains", "draws", "until_converged", "convergence", "max_solver_steps"}
_SPARSE_PARTS = ("data", "indices", "indptr", "shape")


def fingerprint(problem: Problem) -> str:
    """A hash of the values, not the files: renaming a map or recompressing it changes nothing."""
    observation, spectrum, observed = (
        problem.observation,
        problem.spectrum,
        problem.observation.observed,
    )
    return digest(
        observation.frequencies,
        observed,
        observation.maps[..., observed],
        observation.variance[:, observed],
        spectrum.fixed,
        spectrum.templates,
        *(labels[observed] for _, labels in sorted(problem.label_maps.items())),
        problem.settings.model_dump(
            mode="json", exclude={"sampler": _LENGTH}, exclude_defaults=True
        ),
    )


@dataclass(frozen=True)
class Checkpoints:
    folder: Path | None  # None keeps nothing

    @classmethod
    def of(cls, problem: Problem, out: Path | None, method: str = "pixel") -> "Checkpoints":
        return cls(out and out / "checkpoints" / f"{method}-{fingerprint(problem)}")

    def load(self, name: str) -> dict[str, Array] | None:
        """None if it is absent or damaged; it is then made again, exactly."""
        try:
            return read_arrays(self.folder / f"{name}.npz") if self.folder else None
        except (FileNotFoundError, NotADirectoryError, BadZipFile, EOFError):
            return None

    def save(self, name: str, arrays: dict[str, Array]) -> None:
        if self.folder:
            write_arrays(self.folder / f"{name}.npz", arrays)

    def cached(self, name: str, compute: Callable[[], dict[str, Array]]) -> dict[str, Array]:
        arrays = self.load(name)
        if arrays is None:
            arrays = compute()
            self.save(name, arrays)
        return arrays


def reference_to_arrays(reference: Reference) -> dict[str, Array]:
    transport, metric = reference.transport, reference.metric
    matrices = {"leakage": transport.leakage, "local": metric.local}
    return {
        "amplitudes": reference.amplitudes,
        "shear": reference.shear,
        "amplitude_sd": reference.amplitude_sd,
        "slopes": reference.slopes,
        "elements": transport.elements,
        "source": transport.source,
        "responses": transport.responses,
        **vars(transport.coupling),
        "directions": metric.directions,
        "stretch": metric.stretch,
    } | {
        f"{name}_{part}": getattr(m, part) for name, m in matrices.items() for part in _SPARSE_PARTS
    }


def reference_from_arrays(arrays: dict[str, Array]) -> Reference:
    def matrix(name: str) -> sparse.csr_array:
        data, indices, starts, shape = (arrays[f"{name}_{part}"] for part in _SPARSE_PARTS)
        return sparse.csr_array((data, indices, starts), tuple(shape))

    coupling = RoughCoupling(arrays["low"], float(arrays["depth"]), float(arrays["sky_fraction"]))
    transport = Transport(
        arrays["elements"], coupling, arrays["source"], arrays["responses"], matrix("leakage")
    )
    metric = Metric(matrix("local"), arrays["directions"], arrays["stretch"])
    amplitudes, shear, sd = arrays["amplitudes"], arrays["shear"], arrays["amplitude_sd"]
    return Reference(amplitudes, shear, sd, transport, metric, arrays["slopes"])
