"""Events: integrate until a condition crosses zero or a listed time comes, act, and go on.

`event` is what users write, and `trigger` what the `loop` runs on. `lookout` keeps track of the
conditions' signs, and `sampling` finds crossings where no kernel can.
"""
