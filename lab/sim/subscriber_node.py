"""A real `Subscribers` on a client's host. Its links lose, repeat and reorder, unlike TCP."""

from harmonia.hosts.client.recipient import Link
from harmonia.hosts.client.subscribers import Name, Subscriber, Subscribers
from harmonia.lab.applications.bulletin import Bulletin, Listener
from harmonia.lab.sim.process import Process
from harmonia.lab.sim.system import System
from harmonia.wire.events import News, Published, Topic


class SubscriberNode(Process):
    """It subscribes to a bulletin, and again whenever it is told that it may have missed posts."""

    def __init__(self, system: System, host: str, bulletin: Bulletin) -> None:
        super().__init__(system.world, host)
        self._system = system
        self._bulletin = bulletin
        self._subscribers = Subscribers(system.cluster)

    def subscribe(self) -> None:
        listener, marks = Listener(self._bulletin), self.world.marks

        def on_message(name: Name, message: Published) -> None:
            marks["post delivered"] += 1
            self.world.note(self.name, f"HEARS {message.payload!r}")
            self._system.invariants.on_read(message.payload)
            listener.on_message(message.payload)

        def on_lost(reason: str) -> None:
            marks["subscriber closed"] += 1
            self.world.note(self.name, f"is closed: {reason}")
            listener.end()
            self.world.after(0, self.subscribe)

        names = [(Topic.CHANNEL, self._bulletin.channel.encode())]
        self._subscribers.change(Subscriber(on_message, on_lost), names, (), listener.begin)
        self.step()

    def _carry_news(self, link: Link, news: News) -> None:
        ends = (self._system.replicas[link.replica].name, self.name)
        call = (self.deliver, (self._on_news, link, news))
        self._system.network.carry_through(link.switch, ends, call)

    def _on_news(self, link: Link, news: News) -> None:
        self._subscribers.receive(link, news, self.clock)

    def step(self) -> None:
        self._subscribers.tick(self.clock)
        for link, follow in self._subscribers.outbox:
            node = self._system.replicas[link.replica]
            call = (node.deliver, (node.on_follow, (self._carry_news, link), follow))
            self._system.network.carry_through(link.switch, (self.name, node.name), call)
        self._subscribers.outbox.clear()
        self.wake_at(self._subscribers.deadline)
