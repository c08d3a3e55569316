# Three equal networks.
version: 1
slots: 1200
networks:
  first: 11
  second: 11
  third: 11
devices:
  - count: 20
