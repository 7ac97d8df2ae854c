import { must } from '../lib/report.js';
import { eventually } from '../lib/wait.js';

export async function loadReleased(ringway) {
  let load;
  const released = await eventually(async () => {
    load = await ringway.metric('ringway_upstream_in_flight');
    return load === 0;
  });
  return must('load back at 0', load, released);
}
