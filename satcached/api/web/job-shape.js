// The selected job's shape on the map, as it was asked for. `job-selected` carries the job, or null for none.

import { get } from "./api.js";
import { toast } from "./dom.js";
import { map } from "./map.js";
import { shapeLayer } from "./shapes.js";

const drawn = L.layerGroup().addTo(map);
let latest = 0;

addEventListener("job-selected", async ({ detail: job }) => {
  const asked = ++latest;
  drawn.clearLayers();
  if (!job) return;
  // The job's box is no stand-in: around a route, it would claim far more than the job holds.
  const area = await get(`api/v1/jobs/${job.id}/area`).catch((error) => toast(`The job's shape is not shown. ${error.message}`));
  if (area && asked === latest) drawn.addLayer(shapeLayer(area, area.buffer_m, "selected-job"));
});
