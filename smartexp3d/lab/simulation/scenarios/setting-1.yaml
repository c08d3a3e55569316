# One equilibrium: 2, 4 and 14 devices.
version: 1
slots: 1200
networks:
  slow: 4
  medium: 7
  fast: 22
devices:
  - count: 20
