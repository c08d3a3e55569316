# Nine devices visit for the middle third.
version: 1
slots: 1200
networks:
  slow: 4
  medium: 7
  fast: 22
devices:
  - {name: residents, count: 11}
  - {name: visitors, count: 9, first_slot: 401, last_slot: 800}
