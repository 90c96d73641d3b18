# shellcheck shell=bash disable=SC2154
# The user goes first, while no module that the demo needs has been loaded.
step "The demo as a user"
as_user trimplus demo

step "The demo as root"
guest trimplus demo
