# setting-1 with 19 of the 20 devices on greedy.
version: 1
slots: 1200
networks:
  slow: 4
  medium: 7
  fast: 22
devices:
  - {name: others, count: 1}
  - {name: greedy, count: 19, policy: greedy}
