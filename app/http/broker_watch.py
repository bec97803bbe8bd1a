"""Whether the broker answers, for those who must not wait for it."""

import threading

from worker.broker import Broker

# A load balancer commonly gives a probe one second.
PATIENCE_SECONDS = 0.3


class BrokerWatch:
    def __init__(self, broker: Broker) -> None:
        self._broker = broker
        self._asking = threading.Lock()
        self._answered = threading.Event()
        self._up = False

    def up(self) -> bool:
        """Ask the broker. If its answer is slow to come, give the one before."""
        if self._asking.acquire(blocking=False):
            self._answered.clear()
            threading.Thread(target=self._ask, name="broker watch", daemon=True).start()
        self._answered.wait(PATIENCE_SECONDS)
        return self._up

    def _ask(self) -> None:
        self._up = self._broker.fault() is None
        self._answered.set()
        self._asking.release()
