"""The tables and plots of the Smart EXP3 paper, from our simulator."""
