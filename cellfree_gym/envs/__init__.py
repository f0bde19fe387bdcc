"""The task ids, and the faces that learning libraries see."""
