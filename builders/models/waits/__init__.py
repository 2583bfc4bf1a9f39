"""Waiting and response times of one server with a general time law, first come first served.

terms      laws as power series: on a grid of time, or by their moments
endless    the balance of work, where the room is endless
limited    the service under way and those ahead, where the arrivals depend on the queue
law        the result, read from grids that are refined until they agree
"""
