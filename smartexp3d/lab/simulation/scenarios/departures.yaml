# Most devices leave halfway, and free their capacity.
version: 1
slots: 1200
networks:
  slow: 4
  medium: 7
  fast: 22
devices:
  - {name: staying, count: 4}
  - {name: leaving, count: 16, last_slot: 600}
