# shellcheck shell=bash disable=SC2154
wired
ufw_is no

step "A translator with the certificates that its command made"
follow install.md 'A translator of its own' 1
guest "cd /etc/trimplus; sed -i 's/127.0.0.1:7070/203.0.113.10:7070/; s/^# \(.* = \"certs\)/\1/; s/ADDRESS\./203.0.113.10./
	s/^pool = .*/pool = [\"203.0.113.10\"]/' translator.toml"
follow install.md 'A translator of its own' 2
for role in as translator; do
	says 'Permission denied' guest runuser -u trimplus-$role cat /etc/trimplus/certs/authority.key
done

step "A server that uses it"
# An emulated machine cannot keep to the usual heartbeat.
guest 'cat >/etc/trimplus/as.toml' <<TOML
domain = "example.org"
sip.listen = ["udp:203.0.113.10:5060"]
subscriber = [
  { user = "alice", password = { file = "alice.password" }, mobility = true },
  { user = "bob", password = { file = "alice.password" }, mobility = true },
]
[translator]
pool = ["203.0.113.10"]
certificate = "certs/as.pem"
key = "certs/as.key"
authority = "certs/authority.pem"
remote = [{ name = "one", address = "203.0.113.10:7070" }]
timeout = "5s"
TOML

step "Check sees that the service cannot read a copied password, and its advice mends that"
guest 'umask 077; echo secret >/etc/trimplus/alice.password'
mend /etc/trimplus/as.toml
guest 'trimplus check /etc/trimplus/as.toml; systemctl start trimplus-as'

step "A call"
devices
