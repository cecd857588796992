"""`python -m scheduler_service` is the `uplink-scheduler` command."""

from scheduler_service.cli import main

main()
