"""The controller: tables, membership, epochs and failover.

`controller` is the state machine and `service` its process. `admin` asks, and `requests` answers.
They stand on three rooms, each of which imports only those after it: `groups`, `switches`, `store`.
"""
