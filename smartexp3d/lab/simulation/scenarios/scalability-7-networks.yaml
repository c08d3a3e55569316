# Seven networks, for 36 hours.
version: 1
slots: 8640
networks: {net1: 4, net2: 7, net3: 22, net4: 16, net5: 14, net6: 9, net7: 11}
devices:
  - count: 20
