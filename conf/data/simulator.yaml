# Fresh drops in every step, from the keys scenario, channel, mix and slots.
{}
