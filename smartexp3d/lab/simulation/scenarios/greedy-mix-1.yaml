# setting-1 with 1 of the 20 devices on greedy.
version: 1
slots: 1200
networks:
  slow: 4
  medium: 7
  fast: 22
devices:
  - {name: others, count: 19}
  - {name: greedy, count: 1, policy: greedy}
