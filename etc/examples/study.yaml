# The paper's way: smart-exp3, a download through every slot, no budget, and no guard against
# broken connections. At 50 Mbit/s that is 540 GB a day, so use a server of your own
# (`smartexp3lab serve`), and keep links that you pay for by the byte out of it.
# Copy this to /etc/smartexp3d/conf.d/ on each device.
version: 1
mode: study
policy: smart-exp3
slot_seconds: 15

probe:
  url: http://probe.example.org/file.bin

study:
  seed: 1
  align_slots: true # devices run in step, if their clocks do
  # To compare policies on each device, alternate them in randomised periods:
  #schedule: [smart-exp3, greedy, networkmanager]
  #period: 30 min

# To keep SSIDs and host names out of the logs, give every device the same secret salt:
#log:
#  pseudonyms: true
#  salt: write a long random phrase here
