// Logs each event.
#include "airlock.h"

void airlock_notify(al_json event) {
  al_log(AL_INFO, "heard %s", al_string(al_get(event, "event")));
}
