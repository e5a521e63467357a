"""Where the tests' inputs are."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
EXAMPLES, CASES = ROOT / "docs" / "examples", ROOT / "tests" / "cases"
MODELS = CASES / "models"
