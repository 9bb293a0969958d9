"""Answering STAMP probes."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable

from ncsd.pacing import RateLimit
from ncsd.probing.timed_socket import Datagram, TimedSocket
from ncsd.wire import greeting, stamp
from ncsd.wire.tokens import TokenFile

# Signed and other probes are counted apart, so that strangers cannot crowd out the fleet.
MAX_REPLIES_PER_SECOND = 2000
_STAMP_PORT = 862
_FIRST_USER_PORT = 1024
# Timers may fire a millisecond early, and a reply must not leave before it "arrived".
_TIMER_SLACK_S = 0.0015

# The emulated RTT in ms from the named host to this one, given its beacon too, or None to lose the
# probe.
Delay = Callable[[str, bytes], float | None]


# Takes the sender's name and beacon, and gives the beacon for the reply.
Listener = Callable[[str, bytes], bytes]


class Reflector:
    """A reply is as long as its request, and is itself never answered."""

    def __init__(
        self, name: str, tokens: TokenFile | None, listener: Listener, delay: Delay | None
    ) -> None:
        self.counts: Counter[str] = Counter(answered=0, bad_signature=0, dropped=0, unreadable=0)
        self.greeted_at: float | None = None
        self._name = name
        self._tokens = tokens
        self._listener = listener
        self._delay = delay
        self._rate = RateLimit(MAX_REPLIES_PER_SECOND)

    def reflect(self, request: Datagram, socket: TimedSocket) -> None:
        keys = self._tokens.signing_keys() if self._tokens else greeting.OPEN_KEYS
        greeted = greeting.read_request(request.data, self._name, keys)
        member = greeted is not None and greeted.key is not None
        # Old services on low ports answer anything, so a forged source could start an exchange.
        port = request.source[1]
        odd_port = not member and port < _FIRST_USER_PORT and port != _STAMP_PORT
        if odd_port or not self._rate.allows(member):
            self.counts["dropped"] += 1
        elif greeted is None:
            self.counts["answered"] += 1
            self._send(request, socket, stamp.reflect_tlvs(request.data[stamp.BASE_BYTES :]), None)
        elif greeted.key is None:
            self.counts["bad_signature"] += 1
            self._send(request, socket, greeting.refusal_tlv(request.data), None)
        else:
            self.counts["answered"] += 1
            self._greet(request, socket, greeted)

    def _greet(self, request: Datagram, socket: TimedSocket, greeted: greeting.Greeting) -> None:
        sender, delay_ms = greeted.sender, None
        if self._delay and sender and (delay_ms := self._delay(sender, greeted.beacon)) is None:
            return
        tlv = greeting.reply_tlv(
            request.data, self._listener(sender, greeted.beacon) if sender else b""
        )
        if delay_ms is None:
            self._send(request, socket, tlv, greeted.key)
        else:
            self._hold(request, socket, tlv, greeted.key, delay_ms)
        if sender:
            self.greeted_at = time.monotonic()

    def _hold(
        self, request: Datagram, socket: TimedSocket, tlv: bytes, key: bytes | None, delay_ms: float
    ) -> None:
        """Emulate distance: the probe counts as arriving that much after it left.

        Whatever the timer overshoots by then shows as our own time, which the sender subtracts.
        """
        left_ns = stamp.request_time_ns(request.data, request.received_ns)
        if not 0 <= request.received_ns - left_ns < 10**8:
            left_ns = request.received_ns  # the sender has another clock
        late = request._replace(received_ns=left_ns + round(delay_ms * 1e6))
        wait_s = max(0, late.received_ns - time.time_ns()) / 1e9 + _TIMER_SLACK_S
        asyncio.get_running_loop().call_later(wait_s, self._send, late, socket, tlv, key)

    def _send(self, request: Datagram, socket: TimedSocket, tlvs: bytes, key: bytes | None) -> None:
        def build(now_ns: int) -> bytes:
            reply = stamp.build_reply(request.data, request.received_ns, now_ns, request.ttl) + tlvs
            return reply if key is None else greeting.signed(reply, self._name, key)

        socket.send(build, request.source, request.arrived_at)
