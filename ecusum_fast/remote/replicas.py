"""A replica is one of several like servers. It has seats for sequences, and rests after faults."""

import time

from ecusum_fast.remote.messages import ServerError, Unreachable

FIRST_REST_SECONDS, LONGEST_REST_SECONDS = 1.0, 60.0


def rest_seconds(failures: int, error: ServerError) -> float:
    """Return the wait after that many failures in a row. It doubles, and obeys `Retry-After`."""
    doubled = FIRST_REST_SECONDS * 2 ** min(failures - 1, 30)
    return max(min(doubled, LONGEST_REST_SECONDS), error.wait_seconds)


class Replica:
    """A sequence keeps its seat from request to request, so that its prefix stays cached there."""

    def __init__(self, url: str, seats: int) -> None:
        self.url = url
        self.failures = 0  # rounds of requests in a row that brought no token
        self.last_error = ServerError()
        self._seats = seats
        self._open_seats = seats  # fewer, after its cache has overflowed
        self._taken: set[int] = set()
        self._failed_at = self._resting_until = -1.0

    @property
    def is_down(self) -> bool:
        """Tell whether its sequences had better move. One failure may be a passing one."""
        return self.failures >= (1 if isinstance(self.last_error, Unreachable) else 2)

    @property
    def is_resting(self) -> bool:
        return time.monotonic() < self._resting_until

    @property
    def free_seats(self) -> int:
        """Count the free seats, below 0 if too many are taken. One that is down has just one."""
        return (1 if self.is_down else self._open_seats) - len(self._taken)

    def take_seat(self) -> int:
        seat = next(seat for seat in range(self._seats) if seat not in self._taken)
        self._taken.add(seat)
        return seat

    def leave_seat(self, seat: int, has_finished: bool = False) -> None:
        """Free a seat. Each sequence that finishes also reopens one that an overflow closed."""
        self._taken.remove(seat)
        self._open_seats = min(self._seats, self._open_seats + has_finished)

    def note_failure(self, error: ServerError, sent_at: float) -> bool:
        """Rest, and return True if this begins a round. Requests that fail together are one."""
        now, is_new = time.monotonic(), sent_at >= self._failed_at
        if is_new:
            self.failures += 1
            self._failed_at, self.last_error = now, error
        rest = rest_seconds(self.failures, error) if is_new else error.wait_seconds
        self._resting_until = max(self._resting_until, now + rest)
        return is_new

    def note_overflow(self, sent_at: float) -> bool:
        """Close half of the seats in use. Return False if there is only one left to close."""
        if sent_at < self._failed_at:
            return True
        if (in_use := min(self._open_seats, len(self._taken))) == 1:
            return False
        self._open_seats, self._failed_at = in_use // 2, time.monotonic()
        return True
