# A Raspberry Pi that nobody sits at: Ethernet or WiFi, with a modem for when both are dead.
# Copy this to /etc/smartexp3d/conf.d/ and put in your own server and data plan.
version: 1

probe:
  url: http://probe.example.org/file.bin

budget:
  metered_per_day: 2 MB # enough to know that the modem works

switching:
  headless: false # never try another SSID for speed, so the Pi keeps its address

networks:
  rules:
    - type: modem
      use: fallback # only while no other network works
      metered: true
      monthly_cap: 2 GB # all traffic; past it the modem is not used until the billing day
      billing_day: 1
