"""The lag length of a VAR: checked if given, or chosen by a criterion."""

from typing import Any, NamedTuple

from hocsem.core.arrays import Array
from hocsem.errors import watching
from hocsem.estimation.regressed import regress
from hocsem.inputs import limits
from hocsem.inputs import options as check
from hocsem.inputs.design import Design
from hocsem.var.reduced_form.criteria import criteria


class Room(NamedTuple):
    """How many lags fit in some `rows` of `size` variables, beside the `others` regressors."""

    rows: int
    size: int
    others: int

    @property
    def most(self) -> int:
        return max((self.rows - self.others - limits.spare_rows(self.size)) // (self.size + 1), 0)

    def allowed(self, name: str, value: Any) -> int:
        if check.integer(name, value, 0) > self.most:
            raise ValueError(
                f"Too few rows for {name}={value}: with {self.rows} rows and {self.size} "
                f"variables, the limit is {self.most} lags."
            )
        return int(value)

    def maxlags(self, given: Any) -> int:
        """The longest lag to try."""
        if given is None:
            # Near the limit the residuals vanish and every criterion runs to the longest lag.
            usual = round(12 * (self.rows / 100) ** 0.25)
            given = min(usual, self.most // 2, limits.MAX_CANDIDATE_LAGS)
        return limits.at_most("maxlags", self.allowed("maxlags", given), limits.MAX_CANDIDATE_LAGS)


def choose_lags(read: Design, lags: Any, powers: int, maxlags: Any, skipped: Array | None) -> int:
    length = read.nobs - (0 if skipped is None else len(skipped))
    room = Room(length, len(read.names), powers + len(read.picks))
    if not isinstance(lags, str):
        lags = check.integer("lags", lags, 0)
        if maxlags is not None and lags > check.integer("maxlags", maxlags, 0):
            raise ValueError(f"lags={lags} is more than maxlags={maxlags}.")
        return room.allowed("lags", lags)
    check.choice("lags", lags, ("aic", "bic", "hqic"))
    if not (maxlags := room.maxlags(maxlags)):
        return 0
    with watching(mute=True):  # the final design repeats the warnings
        design = regress(read.with_lags(powers, maxlags, skipped)).require_independent()
    return int(criteria(design, maxlags)[lags].idxmin())
