"""`export`: a policy in another language."""

import attrs

from cgpo_framework.errors import InputError
from cgpo_framework.files import AnyPath, check_writable, write_text
from cgpo_framework.registry import blamed, registry
from cgpo_framework.results.result import Result, as_result


def export(run: Result | AnyPath, format: str = "python", out: AnyPath | None = None) -> str:
    """The policy as text in another language, also written to `out` if that is given."""
    exporter = registry().get("exporter", format)
    if out is not None:
        check_writable(out, keep=[run])
    result = as_result(run)
    result = attrs.evolve(result, policy=result.policy.as_read)  # no exporter gets a hidden value
    with blamed(f"The {format} exporter"):
        text = exporter(result)
    if not isinstance(text, str):
        raise InputError(
            f"The {format} exporter returned {type(text).__name__}. It must return text."
        )
    if out is not None:
        write_text(out, text)
    return text
