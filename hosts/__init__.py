"""What runs on hosts: clients, replica agents and the gateway. The names here are public."""

from harmonia.hosts.client.asynchronous import AsyncClient
from harmonia.hosts.client.blocking import Client
from harmonia.hosts.client.commands import Watched
from harmonia.hosts.client.requests import Trace
from harmonia.hosts.client.subscriptions import (
    AsyncSubscription,
    Message,
    MessagesMissed,
    Subscription,
)

__all__ = [
    "AsyncClient",
    "AsyncSubscription",
    "Client",
    "Message",
    "MessagesMissed",
    "Subscription",
    "Trace",
    "Watched",
]
