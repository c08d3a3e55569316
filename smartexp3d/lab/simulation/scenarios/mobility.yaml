# Eight devices walk through three areas that share some networks.
version: 1
slots: 1200
networks:
  net1: 16
  net2: 14
  net3: 22
  net4: 7
  net5: 4
areas:
  food-court: [net1, net2, net3]
  study-area: [net1, net3, net4, net5]
  bus-stop: [net1, net4, net5]
devices:
  - {name: moving, count: 8, area: food-court, moves: {401: study-area, 801: bus-stop}}
  - {name: food-court, count: 2, area: food-court}
  - {name: study-area, count: 5, area: study-area}
  - {name: bus-stop, count: 5, area: bus-stop}
