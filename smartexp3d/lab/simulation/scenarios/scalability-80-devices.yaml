# setting-1 with 80 devices, for 36 hours.
version: 1
slots: 8640
networks:
  slow: 4
  medium: 7
  fast: 22
devices:
  - count: 80
