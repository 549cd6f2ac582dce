"""Putting DHS calendars back in their 80 positions after other programs have trimmed them."""

import numpy as np
import polars as pl

from fplife.schemas.errors import InputError

WIDTH = 80
_BLANK = ord(" ")
_NOT_USE = b" 0BPT"
# Real surveys have a few reasons that editing left astray. A shifted column has little else.
_TOLERATED_SHARE = 0.02


def letter_grid(calendars: pl.Series) -> np.ndarray:
    """One row of 80 bytes for each calendar, newest month first."""
    if (
        len(calendars)
        and ((calendars.str.len_bytes() == WIDTH) & (calendars.str.len_chars() == WIDTH))
        .fill_null(False)
        .all()
    ):
        return calendars.cast(pl.Binary).bin.reinterpret(dtype=pl.Array(pl.UInt8, WIDTH)).to_numpy()
    padded = calendars.fill_null("").str.pad_end(WIDTH).str.head(WIDTH)
    letters = padded.str.join("").item().encode("latin-1", errors="replace")
    return np.frombuffer(letters, dtype=np.uint8).reshape(-1, WIDTH)


def _leading_blanks(calendar: pl.Expr) -> pl.Expr:
    return (calendar.str.len_bytes() - calendar.str.strip_chars_start(" ").str.len_bytes()).cast(pl.Int32)


def realign(records: pl.DataFrame, file: str) -> pl.DataFrame:
    """Given `v018`, the interview's position, adds `spare` (months more than her dates allow for, negative
    where it is too short) and `reasons_fit`, and moves the calendars into place."""
    length = pl.lit(WIDTH + 1) - pl.col("v018")
    states = pl.col("vcal_1")
    records = records.with_columns(
        spare=states.str.strip_chars(" ").str.len_chars() - length,
        shift=(pl.col("v018") - 1 - _leading_blanks(states)).cast(pl.Int32),
    )
    # A calendar that fills its months exactly can only belong in one place.
    moves = (pl.col("spare") == 0) & (pl.col("shift") != 0)
    records = records.with_columns(shift=pl.when(moves).then("shift").otherwise(0))
    if (records["shift"] != 0).any():
        records = records.with_columns(
            pl.when(moves).then(states.str.strip_chars(" ").str.pad_start(WIDTH)).otherwise(states)
        )
    if "vcal_3" in records:
        unions = pl.col("vcal_3").str.strip_chars(" ")
        records = records.with_columns(
            pl.when(unions.str.len_chars() == length).then(unions.str.pad_start(WIDTH))
        )
    if "vcal_2" in records:
        records = _realign_reasons(records, file)
    return records.drop("shift")


def _realign_reasons(records: pl.DataFrame, file: str) -> pl.DataFrame:
    """Reasons have blanks at both ends, so only the stops in vcal_1 can show where they belong."""
    marked = (pl.col("vcal_2").str.strip_chars(" ") != "") & (pl.col("spare") == 0)
    rows = records.select("vcal_1", "vcal_2", "shift", "spare").with_row_index().filter(marked)
    states, reasons = letter_grid(rows["vcal_1"]), letter_grid(rows["vcal_2"])
    stops = np.zeros(states.shape, dtype=bool)
    stops[:, 1:] = (states[:, 1:] != states[:, :-1]) & (states[:, :-1] != _BLANK)
    for letter in _NOT_USE:  # Several times faster than np.isin.
        stops &= states != letter

    def misplaced(candidate: np.ndarray) -> np.ndarray:
        """A reason beside no stop, in a row that also has a stop with no reason."""
        marks = candidate != _BLANK
        return (marks & ~stops).any(axis=1) & (stops & ~marks).any(axis=1)

    def fits(candidate: np.ndarray) -> bool:
        return bool(misplaced(candidate).sum() <= _TOLERATED_SHARE * len(candidate))

    marks = reasons != _BLANK
    if fits(reasons) and (marks & ~stops).sum() > (marks & stops).sum():
        raise InputError(
            f"{file}, column vcal_2: most of its marks are not on a last month of use, so they are not reasons "
            "for stopping. Name the right column under [source.columns], or leave this one out of the file."
        )
    if not fits(reasons):
        with_states = _shifted(reasons, rows["shift"].to_numpy())
        first_mark = (reasons != _BLANK).argmax(axis=1)
        onto_stops = _shifted(reasons, stops.argmax(axis=1) - first_mark)
        if fits(with_states):
            reasons = with_states
        elif not first_mark.any() and np.array_equal(onto_stops != _BLANK, stops):
            reasons = onto_stops  # Trimmed at both ends, but every stop has its reason, so there is no doubt.
        else:
            raise InputError(
                f"{file}, column vcal_2: in {misplaced(reasons).sum():,} of {len(reasons):,} calendars with "
                "reasons, they are not on the last month of use, and it is not certain where they belong. "
                "A program has probably removed the leading blanks. Use the Stata or SPSS file as downloaded."
            )
        text = [row.tobytes().decode("latin-1") for row in reasons]
        records = records.with_columns(records["vcal_2"].clone().scatter(rows["index"], text))
    fit = np.ones(records.height, dtype=bool)
    fit[rows["index"].to_numpy()] = ~misplaced(reasons)
    return records.with_columns(reasons_fit=pl.Series(fit))


def _shifted(grid: np.ndarray, by: np.ndarray) -> np.ndarray:
    source = np.arange(WIDTH) - by[:, None]
    moved = np.take_along_axis(grid, source.clip(0, WIDTH - 1), axis=1)
    return np.where((source >= 0) & (source < WIDTH), moved, _BLANK).astype(np.uint8)
