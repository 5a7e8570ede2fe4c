"""The `mfam` command."""

import io
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress

from mfam._errors import InputError, MfamError, MfamWarning, command_wording, option
from mfam._notes import announce
from mfam.cli import arguments, heritability, inputs, outputs
from mfam.families.container import Families
from mfam.fitting.likelihood import maximum_likelihood
from mfam.fitting.moments import estimate
from mfam.fitting.relatives import estimate_relatives
from mfam.results.fit import Fit, fit_data

__all__ = ["main"]

_MOMENTS_ONLY = ("interclass", "intraclass", "slopes", "truncate", "cross_traits")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. The status is 0, or 2 after a mistake, which prints one line for it."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with command_wording():
            table = _run(arguments.parse(sys.argv[1:] if argv is None else argv))
        print(table, flush=True)
    except MfamError as error:
        _say("error", str(error))
        return 2
    except MemoryError:
        _say("error", "There is not enough memory. Use fewer traits or individuals.")
        return 2
    except BrokenPipeError:  # The reader, such as `head`, has had enough.
        _discard_output()
    except OSError as error:
        _discard_output()
        with suppress(OSError):  # The messages may go to the same full disk.
            _say("error", f"Cannot write the output: {error.strerror or error}.")
        return 2
    except KeyboardInterrupt:
        return 130
    return 0


def _discard_output() -> None:
    """Keep Python from trying again, as it exits, to write what could not be written."""
    with suppress(OSError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), sys.stdout.fileno())


def _run(args: Namespace) -> str:
    text = ""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MfamWarning)
        try:
            analyse = _components if args.command == "heritability" else _correlations
            families, text = analyse(args)
        finally:  # A warning often explains the error that follows it.
            is_one_screen = _streams_meet()
            for message in dict.fromkeys(str(warning.message) for warning in caught):
                if not (is_one_screen and message in text):
                    _say("warning", message)
    _say("found", inputs.census(families, args))
    return text


def _streams_meet() -> bool:
    """Whether standard output and standard error go to one terminal or file."""
    try:
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except (AttributeError, OSError, ValueError):
        return False


def _correlations(args: Namespace) -> tuple[Families, str]:
    outputs.check(args.output, inputs.paths(args), outputs.WRITERS)
    families = inputs.read(args)
    fit = _fit(families, args)
    # Every output shows the same bootstrap, seeded or not.
    seed = int.from_bytes(os.urandom(8)) if args.seed is None else args.seed
    options = {"level": args.level, "interval": args.interval, "rng": seed}
    data = fit_data(fit)
    display = (data.matrices if args.matrices else data.listing)(**options)
    announce(note for note in display.notes if note.entries)
    outputs.write(outputs.FitReport(fit, options), args.output, outputs.WRITERS)
    return families, display.text()


def _components(args: Namespace) -> tuple[Families, str]:
    method = heritability.choose_method(args)
    outputs.check(args.output, inputs.paths(args), heritability.WRITERS)
    families = inputs.read(args)
    result = heritability.analyse(families, args, method)
    outputs.write(result, args.output, heritability.WRITERS)
    return families, result.text()


def _fit(families: Families, args: Namespace) -> Fit:
    shared = {"covariance": args.covariance, "missing": args.missing}
    shared["adjust"] = inputs.adjustment(args, families.roles)
    if args.command == "relatives":
        return estimate_relatives(
            families,
            weights=args.weights,
            by_sex=args.by_sex,
            by_line=args.by_line,
            cross_traits=args.cross_traits is None,
            rng=args.seed or 0,
            **shared,
        )
    given = {name: value for name in _MOMENTS_ONLY if (value := getattr(args, name)) is not None}
    if args.method == "moments":
        return estimate(families, **shared, **given)
    if given:
        name, value = next(iter(given.items()))
        flag = option(name, value if isinstance(value, bool) else None)
        raise InputError(f"{flag} does not apply to --method {args.method}.")
    shared["covariance"] = str(args.covariance)
    return maximum_likelihood(families, reml=args.method == "reml", **shared)


def _say(kind: str, message: str) -> None:
    line = " ".join(message.splitlines())
    print(f"mfam: {kind}: {line}", file=sys.stderr)
