"""Whether the schedule may act on a time that lies before one it has acted on."""

from pvray.serving.service.clock import PROOF_SECONDS

_SLACK_SECONDS = 300


class GoingBack:
    """A clock that goes back is wrong now, or was wrong before. It was, if it returns to where it jumped from."""

    def __init__(self) -> None:
        self._last: int | None = None
        self._last_step = self._longest_step = (0, 0)
        """Each from one reading to the next."""
        self._behind_since: int | None = None

    def trusts(self, now: int, is_contradicted: bool) -> bool:
        """`is_contradicted` says that measurements of a much later time are stored, as after a boot with no clock."""
        if self._last is None:
            is_trusted = not is_contradicted
        else:
            returns = any(start <= now < (start + end) // 2 for start, end in (self._last_step, self._longest_step))
            is_trusted = now >= self._last - _SLACK_SECONDS or returns
        if not is_trusted:
            if self._behind_since is None or now < self._behind_since:
                self._behind_since = now
            if now - self._behind_since < PROOF_SECONDS:
                return False
        if self._last is not None and now > self._last:
            self._last_step = (self._last, now)
            self._longest_step = max(self._last_step, self._longest_step, key=lambda step: step[1] - step[0])
        self._last, self._behind_since = now, None
        return True
