"""The thermostat's half of each program. A program is a module with these names:

VALUES   how many of a signal's values it reads
LEARNS   whether it uses the learned model of the house
Memory   a class of plain numbers, for what it keeps from one signal to the next
follow(t, house, memory, values, chance)     take a signal; `chance` is uniform on 0 to 1
answer(t, house, memory, kind, slots, out)   fill in one of its own fields
"""
