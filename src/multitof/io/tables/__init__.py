"""Tables of events, as users and simulators write them."""
