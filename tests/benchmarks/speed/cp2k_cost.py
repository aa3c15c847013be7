"""CP2K's own cost on one snapshot, against the error that its settings cause."""

import shutil

import numpy as np
from measure import analyze, note
from workspace import run_cp2k, snapshot, write_dump_input

HEADER = ("settings", "CPU s", "SCF steps", "gap, meV", "σ at μ₀", "carrier σ at μ₀", "σ in the bands")
REFERENCE = {"cutoff_Ry": 300, "relative_cutoff_Ry": 60, "eps_default": 1e-12, "eps_scf": 1e-8, "mixing": 0.6}
# Each is laid over the protocol `fast`.
CHANGES = {
    "CUTOFF 150": {"cutoff_Ry": 150},
    "REL_CUTOFF 30": {"relative_cutoff_Ry": 30},
    "EPS_DEFAULT 1e-10": {"eps_default": 1e-10},
    "EPS_SCF 1e-4": {"eps_scf": 1e-4},
    "EPS_SCF 1e-6": {"eps_scf": 1e-6},
    "ALPHA 0.4": {"mixing": 0.4},
    "ALPHA 0.8": {"mixing": 0.8},
}
_BAND_OFFSETS_EV = "-2,-1,1,2"
_SAVE = {"SCF": {"PRINT": {"RESTART": {"_": "ON", "BACKUP_COPIES": 0}}}}
_REUSE = {"WFN_RESTART_FILE_NAME": "earlier.kp", "SCF": {"SCF_GUESS": "RESTART"}}


def cp2k_cost(workspace):
    """Yield the cells of each line of the table."""
    root, cells = workspace.folder("cp2k"), workspace.sizes.cells

    def dump(label, dft, raw=None, *, seed=0, wavefunction=None):
        folder = root / str(len(list(root.iterdir())))
        write_dump_input(folder, snapshot(cells, seed), dft, parameters={"FORCE_EVAL": {"DFT": raw or {}}})
        if wavefunction:
            shutil.copy(wavefunction, folder / _REUSE["WFN_RESTART_FILE_NAME"])
        seconds = run_cp2k(folder).cpu
        note(f"  {label}: {seconds:.1f} s")
        return folder, seconds

    def line(label, dft, raw=None, **keywords):
        folder, seconds = dump(label, dft, raw, **keywords)
        return label, f"{seconds:.1f}", _scf_steps(folder), *_errors(_observe(folder), reference)

    label = f"reference: {_describe(REFERENCE)}"
    folder, seconds = dump(label, REFERENCE)
    reference = _observe(folder)
    yield label, f"{seconds:.1f}", _scf_steps(folder), "", "", "", ""
    for name in ("stringent", "balanced", "paper", "fast"):
        yield line(f"`{name}`: {_describe(_protocol(name))}", _protocol(name))
    fast = _protocol("fast")
    for label, change in CHANGES.items():
        yield line(f"`fast` with {label}", fast | change)
    yield line("`fast` with NGRIDS 4", fast, {"MGRID": {"NGRIDS": 4}})
    (earlier,) = dump("another snapshot", fast, _SAVE, seed=1)[0].glob("*.kp")
    yield line("`fast` from another snapshot's wavefunction", fast, _REUSE, wavefunction=earlier)
    yield line("`fast` with the SCF on a 2³ mesh", fast | {"kpoints": [2, 2, 2]})


def _protocol(name):
    """Return a protocol's numerical settings for the dump, without its basis and SCF mesh."""
    from aiida_kubo.calculations.cp2k_settings import DftSettings
    from aiida_kubo.workflows.protocols import get_protocol

    settings = DftSettings.from_dict(get_protocol(name)["dump"]["dft"])
    return {key: getattr(settings, key) for key in REFERENCE} | {"cutoff_Ry": settings.cutoff({"Si"})}


def _describe(dft):
    return ", ".join(f"{dft[key]:g}".replace("e-0", "e-") for key in REFERENCE)


def _scf_steps(folder):
    return str((folder / "aiida.out").read_text().count("/Diag."))


def _observe(folder):
    return analyze(folder, temperature=900, dissipation=1, mu_offsets=_BAND_OFFSETS_EV, kgrid=2).json()


def _errors(result, reference):
    def relative(found, exact):
        errors = np.ravel(found) / np.ravel(exact) - 1
        return f"{100 * max(errors, key=abs):+.2f} %"

    return (
        f"{1e3 * (result['spectral_gap_eV'] - reference['spectral_gap_eV']):+.2f}",
        *(
            relative(result["intrinsic"][key], reference["intrinsic"][key])
            for key in ("sigma_S_per_cm", "carrier_sigma_S_per_cm")
        ),
        relative(result["sigma_S_per_cm"], reference["sigma_S_per_cm"]),
    )
