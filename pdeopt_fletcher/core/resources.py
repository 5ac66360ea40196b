"""Where the bundled problems and meshes are."""

from pathlib import Path


def bundled(folder: str) -> Path:
    """Return `problems` or `meshes`: inside the package when installed, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / folder if (package / folder).is_dir() else package.parent / folder
