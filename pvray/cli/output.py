"""Writing the file that a command's `--out` names."""

from pvray.errors import UserError


def write_out(path: str, content: bytes) -> None:
    from pvray.storage import Location

    try:
        Location.of(path).write_bytes(content)
    except OSError as error:
        raise UserError(f"{path}: cannot be written ({error}). Choose another place with --out.") from error
