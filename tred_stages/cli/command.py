"""How each command lists its arguments and options in `--help`."""

import re
from typing import Any

from typer.core import TyperCommand

# Typer follows an argument's name with its Python type, such as `<list[Path]>`.
_PYTHON_TYPE = re.compile(r" <.*>")
# A stage's `--trace` is also accepted as `--profile`. Help hides that name, because `run` uses it
# for Snakemake's profiles.
_FORMER_NAME = re.compile(r"(?<=--trace), --profile")


class Command(TyperCommand):
    """A command whose help shows neither Python's types nor an option's former name."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Write the sections `Arguments` and `Options`."""
        for kind, unwanted in (("argument", _PYTHON_TYPE), ("option", _FORMER_NAME)):
            parameters = [each for each in self.get_params(ctx) if each.param_type_name == kind]
            records = filter(None, (each.get_help_record(ctx) for each in parameters))
            rows = [(unwanted.sub("", name), text) for name, text in records]
            if rows:
                with formatter.section(f"{kind.capitalize()}s"):
                    formatter.write_dl(rows)
